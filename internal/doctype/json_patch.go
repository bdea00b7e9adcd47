package doctype

import (
	"bytes"

	"github.com/ctrm-project/ctrm/internal/api"
)

// An editor applies the operations of RFC 6902 to a root value.
type editor struct {
	jsonType
	root   *value
	visits int
}

func (e *editor) content() []byte { return e.root.appendTo(make([]byte, 0, e.root.size())) }

// fold replaces the tree with its text.
func (e *editor) fold() {
	content := e.content()
	// Let go of the old tree and its outline before building the new one.
	e.root, e.visits = nil, 0
	e.root = newValue(outline(content, e.small))
}

// visit opens an array or object.
func (e *editor) visit(v *value) {
	e.visits++
	v.open(e.small)
}

// An operation holds the members of that name; an absent one has no text.
type operation struct{ op, path, from, value raw }

const exampleOperation = `{"op":"add","path":"/title","value":"hello"}`

func (e *editor) apply(patch []byte) *api.Error {
	text, refusal := normalize(patch)
	if refusal != nil {
		return refusal
	}
	if text[0] != '[' {
		return api.Errorf(api.BadPatch, "%s is not a JSON Patch; send an array of operations, such as [%s]", excerpt(text), exampleOperation)
	}
	operations := outline(text, e.small).entries()
	for n := 1; operations.more(); n++ {
		_, entry := operations.next()
		if refusal := e.step(entry); refusal != nil {
			return within(refusal, "operation %d", n)
		}
		if e.visits > e.maxVisits {
			e.fold()
		}
	}
	return nil
}

// step performs one operation. The limits hold after each, not only after the
// last, so that sizes cannot overflow and recursion stays shallow.
func (e *editor) step(entry raw) *api.Error {
	if entry.text[0] != '{' {
		return api.Errorf(api.BadPatch, "%s is not an object; write an operation such as %s", excerpt(entry.text), exampleOperation)
	}
	var o operation
	for members := entry.entries(); members.more(); {
		// The RFC says to ignore any other member.
		switch label, v := members.next(); string(nameOf(label)) {
		case "op":
			o.op = v
		case "path":
			o.path = v
		case "from":
			o.from = v
		case "value":
			o.value = v
		}
	}
	if refusal := e.perform(&o); refusal != nil {
		return refusal
	}
	if size := e.root.size(); size > api.MaxContent {
		return contentTooLarge(size)
	}
	if e.root.depth > api.MaxDepth {
		return api.Errorf(api.TooLarge, "the content would be nested %d deep and the limit is %d; flatten it", e.root.depth, api.MaxDepth)
	}
	return nil
}

func (e *editor) perform(o *operation) *api.Error {
	const ops = `"add", "remove", "replace", "move", "copy" or "test"`
	var do func(*editor, *operation, pointer) *api.Error
	needsValue := false
	switch string(o.op.text) {
	case `"add"`:
		do, needsValue = (*editor).add, true
	case `"remove"`:
		do = (*editor).remove
	case `"replace"`:
		do, needsValue = (*editor).replace, true
	case `"move"`:
		do = (*editor).move
	case `"copy"`:
		do = (*editor).copy
	case `"test"`:
		do, needsValue = (*editor).test, true
	case "":
		return api.Errorf(api.BadPatch, `"op" is missing; give %s`, ops)
	default:
		return api.Errorf(api.BadPatch, `"op" is %s; give %s`, excerpt(o.op.text), ops)
	}
	path, refusal := parsePointer("path", o.path.text)
	if refusal != nil {
		return refusal
	}
	if needsValue && o.value.text == nil {
		return api.Errorf(api.BadPatch, `"value" is missing; %s needs one, even if it is null`, o.op.text)
	}
	return do(e, o, path)
}

func (e *editor) add(o *operation, path pointer) *api.Error {
	return e.write(path, insert, newValue(o.value))
}

func (e *editor) replace(o *operation, path pointer) *api.Error {
	return e.write(path, overwrite, newValue(o.value))
}

func (e *editor) remove(_ *operation, path pointer) *api.Error {
	if path.done() {
		return api.Errorf(api.BadPatch, "the whole content cannot be removed; replace it, or delete the document")
	}
	return e.write(path, erase, nil)
}

func (e *editor) copy(o *operation, path pointer) *api.Error {
	_, v, refusal := e.source(o)
	if refusal != nil {
		return refusal
	}
	return e.write(path, insert, v)
}

func (e *editor) move(o *operation, path pointer) *api.Error {
	from, v, refusal := e.source(o)
	if refusal != nil {
		return refusal
	}
	// A location has only one spelling, so pointers can be compared as text.
	switch below, ok := bytes.CutPrefix(path.text, from.text); {
	case ok && len(below) == 0:
		return nil
	case ok && below[0] == '/':
		return api.Errorf(api.BadPatch, `the value at "%s" cannot be moved into itself; copy it, or choose a path outside it`, excerpt(from.text))
	}
	if refusal := e.write(from, erase, nil); refusal != nil {
		return refusal
	}
	return e.write(path, insert, v)
}

func (e *editor) test(o *operation, path pointer) *api.Error {
	v, refusal := e.read(path)
	if refusal == nil && !e.equal(v, o.value) {
		return api.Errorf(api.BadPatch, `the test failed: the value at "%s" is not %s; %s`, excerpt(path.text), excerpt(o.value.text), readAgain)
	}
	return refusal
}

// source returns an operation's "from" and the value there.
func (e *editor) source(o *operation) (pointer, *value, *api.Error) {
	from, refusal := parsePointer("from", o.from.text)
	if refusal != nil {
		return pointer{}, nil, refusal
	}
	v, refusal := e.read(from)
	return from, v, refusal
}

func (e *editor) read(p pointer) (*value, *api.Error) {
	v := e.root
	for !p.done() {
		at, refusal := e.follow(&p, v, false)
		if refusal != nil {
			return nil, refusal
		}
		v = v.entries.at(at.slot)
	}
	return v, nil
}

func (e *editor) write(p pointer, how action, item *value) *api.Error {
	if p.done() {
		e.root = item
		return nil
	}
	root, refusal := e.rewrite(e.root, p, how, item)
	if refusal == nil {
		e.root = root
	}
	return refusal
}

// rewrite returns a version of v with the action taken at p.
func (e *editor) rewrite(v *value, p pointer, how action, item *value) (*value, *api.Error) {
	at, refusal := e.follow(&p, v, how == insert)
	if refusal != nil {
		return nil, refusal
	}
	if !p.done() {
		if item, refusal = e.rewrite(v.entries.at(at.slot), p, how, item); refusal != nil {
			return nil, refusal
		}
		how = overwrite
	}
	return v.with(at, how, item), nil
}
