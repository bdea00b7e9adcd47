package api

import (
	"reflect"
	"testing"

	"github.com/ctrm-project/ctrm/internal/wire"
)

// eachField calls visit with each field of the struct at v set in turn, so that
// a field added later cannot be forgotten by the hand-written codec.
func eachField(t *testing.T, v any, visit func(field string)) {
	value := reflect.ValueOf(v).Elem()
	for _, field := range reflect.VisibleFields(value.Type()) {
		f := value.FieldByIndex(field.Index)
		if field.Anonymous || !f.IsZero() {
			continue
		}
		switch f.Kind() {
		case reflect.String:
			f.SetString("é")
		case reflect.Bool:
			f.SetBool(true)
		case reflect.Int:
			f.SetInt(300)
		case reflect.Uint32, reflect.Uint64:
			f.SetUint(70_000)
		case reflect.Pointer:
			f.Set(reflect.New(f.Type().Elem()))
		case reflect.Slice:
			f.Set(reflect.MakeSlice(f.Type(), 2, 2))
			if patches, ok := f.Interface().([][]byte); ok {
				patches[0], patches[1] = []byte("a"), make([]byte, 300)
			}
		default:
			t.Fatalf("%s is of a new kind", field.Name)
		}
		visit(field.Name)
		f.SetZero()
	}
}

// sameBothWays decodes what was packed by hand with the codec, and the reverse.
func sameBothWays[Fast, Plain any](t *testing.T, field string, fast *Fast, plain *Plain) {
	var gotFast Fast
	var gotPlain Plain
	err1, err2 := wire.Unmarshal(wire.Marshal(fast), &gotPlain), wire.Unmarshal(wire.Marshal(plain), &gotFast)
	if err1 != nil || err2 != nil || !reflect.DeepEqual(&gotPlain, plain) || !reflect.DeepEqual(&gotFast, fast) {
		t.Errorf("with %s set: %+v (%v) and %+v (%v)", field, gotPlain, err1, gotFast, err2)
	}
}

func TestHandWrittenFramesMeanWhatTheCodecsDo(t *testing.T) {
	c := &ClientFrame{Request: Request{Op: OpUpdate}}
	eachField(t, c, func(field string) { sameBothWays(t, field, c, (*plainClientFrame)(c)) })
	s := &ServerFrame{Result: &Response{}}
	for _, part := range []any{s, s.Result} {
		eachField(t, part, func(field string) { sameBothWays(t, field, s, (*plainServerFrame)(s)) })
	}
}

func FuzzWhatIsUnpackedByHandIsWhatTheCodecDecodes(f *testing.F) {
	f.Add(wire.Marshal(&ClientFrame{ID: 1, Request: Request{Op: OpUpdate, Name: "a", Patches: [][]byte{{1}}, Expect: new(uint64)}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		var fast ClientFrame
		var plain plainClientFrame
		rest, ok := fast.Unpack(data)
		if !ok {
			return
		}
		plainRest, err := wire.Next(data, &plain)
		if err != nil || len(plainRest) != len(rest) || string(wire.Marshal(&fast)) != string(wire.Marshal((*ClientFrame)(&plain))) {
			t.Fatalf("by hand %+v, by the codec %+v, %v", fast, plain, err)
		}
	})
}
