package doctype

import (
	"bytes"
	"encoding/json"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/ctrm-project/ctrm/internal/api"
)

var malformed = map[string]string{
	``:                   "it ends, where a value",
	`[`:                  "it ends",
	`[[0,0,"a"],]`:       "offset 11 it has ']'",
	`[] []`:              "the end of the patch",
	"[]\x00":             "the end of the patch",
	"\ufeff[]":           `'\ufeff'`,
	`[01]`:               "',' or ']'",
	`[+1]`:               "a value",
	`[-]`:                "a digit",
	`[1.]`:               "a digit",
	`[1e+]`:              "a digit",
	`[NaN]`:              "a value",
	`[nul]`:              "a value",
	`[{a:1}]`:            "a name in double quotes",
	`[{"a" 1}]`:          "':'",
	`[{"a":1]]`:          "',' or '}'",
	`[{"a":1,"a":2}`:     "it ends",
	`["a`:                "a closing quote",
	"[\"a\nb\"]":         "a closing quote",
	`["\`:                "four hex digits",
	`["\x"]`:             "four hex digits",
	`["\u12"]`:           "four hex digits",
	`["\u+123"]`:         "four hex digits",
	`["\ud83d"]`:         `\ud83d at offset 2 is half`,
	`["\ude00\ud83d"]`:   "half of a surrogate pair",
	`["\ud83d\u0041"]`:   "half of a surrogate pair",
	"[\"\xff\"]":         "not UTF-8",
	"[\"\xc0\x80\"]":     "not UTF-8",
	"[\"\xed\xa0\xbd\"]": "not UTF-8",
	"[\"\xf0\x9f\x98\"]": "not UTF-8",
	"\xff\xfe[\x00]\x00": "not UTF-8",
}

func TestWhatIsNotJSONIsInvalid(t *testing.T) {
	for patch, detail := range malformed {
		for _, typ := range []api.Type{api.Text, api.JSON} {
			wantRefusal(t, newDocument(typeOf(typ)).apply(t, patch), api.Invalid, detail)
		}
	}
}

const (
	untidy = " { \"b\\u0041\" : [ 1.50 , -0 , 1E+2 , true , null ] ,\r\n\t" + `"a":"\/<&>\u00e9\uD83D\uDE00\u000A\u001F\u0022\u005c\b\u2028\ufffd" } `
	tidy   = `{"bA":[1.50,-0,1E+2,true,null],"a":"/<&>é😀\n\u001f\"\\\b` + "\u2028\ufffd" + `"}`
)

func TestNormalFormIsCompactWithTheFewestEscapes(t *testing.T) {
	if got, refusal := normalize([]byte(untidy)); refusal != nil || string(got) != tidy {
		t.Fatalf("got %s, %v\nwant %s", got, refusal, tidy)
	}
}

func decode(t tb, text []byte) (v any) {
	t.Helper()
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.UseNumber()
	if err := dec.Decode(&v); err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	return v
}

func FuzzNormalize(f *testing.F) {
	for patch := range malformed {
		f.Add([]byte(patch))
	}
	f.Add([]byte(untidy))
	f.Add([]byte(`"a\\\"\u0000\t\\"`))
	f.Add([]byte(strings.Repeat("[", 201) + strings.Repeat("]", 201)))
	surrogate := regexp.MustCompile(`(?i)\\ud[89a-f]`)
	f.Fuzz(func(t *testing.T, patch []byte) {
		valid := json.Valid(patch) && utf8.Valid(patch)
		text, refusal := normalize(patch)
		if refusal != nil {
			if valid && refusal.Code == api.Invalid && !surrogate.Match(patch) {
				t.Fatalf("JSON refused: %v", refusal)
			}
			return
		}
		if !valid || len(text) > len(patch) || !reflect.DeepEqual(decode(t, text), decode(t, patch)) {
			t.Fatalf("accepted as %q", text)
		}
		if again, _ := normalize(text); !bytes.Equal(again, text) {
			t.Fatalf("%q is normalized again to %q", text, again)
		}
		if got, want := outline(text, 4).depth, parseModel(t, string(text)).depth(); int(got) != want {
			t.Fatalf("depth %d, want %d", got, want)
		}
		if want, ok := decode(t, patch).(string); ok && string(unquote(text)) != want {
			t.Fatalf("not unquoted to %q", want)
		}
	})
}
