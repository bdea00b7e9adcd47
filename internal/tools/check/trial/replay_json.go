package trial

import (
	"cmp"
	"encoding/json"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// jsonValue applies RFC 6902 patches in the plainest way. No trial patches the
// root, so it refuses that.
type jsonValue struct{ root any }

func newJSON(initial string) *jsonValue {
	v := &jsonValue{}
	_ = json.Unmarshal([]byte(cmp.Or(initial, "{}")), &v.root) // the trial wrote it
	return v
}

func (v *jsonValue) String() string {
	text, _ := json.Marshal(v.root) // it came from JSON
	return string(text)
}

func (v *jsonValue) apply(patch string) bool {
	var ops []struct {
		Op, Path, From string
		Value          any
	}
	if json.Unmarshal([]byte(patch), &ops) != nil {
		return false
	}
	for _, op := range ops {
		var ok bool
		switch op.Op {
		case "add":
			ok = v.add(op.Path, op.Value)
		case "remove":
			ok = v.remove(op.Path)
		case "replace":
			ok = v.remove(op.Path) && v.add(op.Path, op.Value)
		case "move":
			value, found := v.get(op.From)
			ok = found && v.remove(op.From) && v.add(op.Path, value)
		case "copy":
			value, found := v.get(op.From)
			ok = found && v.add(op.Path, newJSON((&jsonValue{value}).String()).root)
		case "test":
			value, found := v.get(op.Path)
			ok = found && reflect.DeepEqual(value, op.Value)
		}
		if !ok {
			return false
		}
	}
	return true
}

// split parts a pointer into that of the parent and the last name.
func split(pointer string) (parent, name string) {
	i := strings.LastIndexByte(pointer, '/')
	return pointer[:max(i, 0)], strings.ReplaceAll(strings.ReplaceAll(pointer[i+1:], "~1", "/"), "~0", "~")
}

func index(name string, limit int) (int, bool) {
	i, err := strconv.Atoi(name)
	return i, err == nil && 0 <= i && i < limit
}

func (v *jsonValue) get(pointer string) (any, bool) {
	if pointer == "" {
		return v.root, true
	}
	above, name := split(pointer)
	switch parent, _ := v.get(above); parent := parent.(type) {
	case map[string]any:
		value, ok := parent[name]
		return value, ok
	case []any:
		if i, ok := index(name, len(parent)); ok {
			return parent[i], true
		}
	}
	return nil, false
}

// setList stores a list that has changed its length where it was found.
func (v *jsonValue) setList(pointer string, list []any) {
	above, name := split(pointer)
	switch parent, _ := v.get(above); parent := parent.(type) {
	case map[string]any:
		parent[name] = list
	case []any:
		i, _ := index(name, len(parent))
		parent[i] = list
	}
}

func (v *jsonValue) add(pointer string, value any) bool {
	above, name := split(pointer)
	switch parent, _ := v.get(above); parent := parent.(type) {
	case map[string]any:
		parent[name] = value
		return pointer != ""
	case []any:
		if name == "-" {
			name = strconv.Itoa(len(parent))
		}
		if i, ok := index(name, len(parent)+1); ok {
			v.setList(above, slices.Insert(parent, i, value))
			return true
		}
	}
	return false
}

func (v *jsonValue) remove(pointer string) bool {
	above, name := split(pointer)
	switch parent, _ := v.get(above); parent := parent.(type) {
	case map[string]any:
		_, ok := parent[name]
		delete(parent, name)
		return ok
	case []any:
		if i, ok := index(name, len(parent)); ok {
			v.setList(above, slices.Delete(parent, i, i+1))
			return true
		}
	}
	return false
}
