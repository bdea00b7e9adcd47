package doctype

import (
	"bytes"
	"strconv"
	"strings"
)

// equal compares as the test operation does: numbers by their value, and
// objects whatever the order of their members. It walks want and not v, so its
// cost follows the length of the patch.
func (e *editor) equal(v *value, want raw) bool {
	switch kind := want.text[0]; {
	case isNumber(kind) && isNumber(v.kind):
		return v.equalsNumber(want.text)
	case kind != v.kind:
		return false
	case kind != '[' && kind != '{':
		return bytes.Equal(v.text, want.text)
	case len(v.text) <= e.small && bytes.Equal(v.text, want.text):
		return true
	}
	if e.visits > e.maxVisits && !v.opened {
		// The tree cannot be folded during an operation, so open a copy that
		// it does not keep.
		v = newValue(v.raw)
	}
	e.visit(v)
	c := want.entries()
	if v.kind == '[' {
		return v.entries.all(func(element *value) bool {
			if !c.more() {
				return false
			}
			_, item := c.next()
			return e.equal(element, item)
		}) && !c.more()
	}
	matched := 0
	for ; c.more(); matched++ {
		label, item := c.next()
		slot, ok := v.find(nameOf(label))
		if !ok || !e.equal(v.entries.at(slot), item) {
			return false
		}
	}
	return matched == v.entries.count()
}

func (v *value) equalsNumber(want []byte) bool {
	if bytes.Equal(v.text, want) {
		return true
	}
	if v.number == nil {
		v.number = new(canonicalNumber(v.text))
	}
	return *v.number == canonicalNumber(want)
}

func isNumber(first byte) bool { return first == '-' || isDigit(first) }

// canonicalNumber returns a text that two JSON numbers share exactly when they
// are equal: digits with no zero at either end, and a power of ten. It takes
// linear time, where floats would round, and math/big would expand 1e999999999
// or spend minutes on converting a long exponent.
func canonicalNumber(text []byte) string {
	sign, mantissa := cutSign(string(text))
	exponent := ""
	if i := strings.IndexAny(mantissa, "eE"); i >= 0 {
		mantissa, exponent = mantissa[:i], mantissa[i+1:]
	}
	whole, fraction, _ := strings.Cut(mantissa, ".")
	digits := strings.TrimRight(whole+fraction, "0")
	shift := len(whole) - len(digits)
	if digits = strings.TrimLeft(digits, "0"); digits == "" {
		return "0"
	}
	return sign + digits + "e" + addDecimal(exponent, int64(shift))
}

// cutSign returns "-" or "", and what follows the sign.
func cutSign(number string) (sign, rest string) {
	if rest, ok := strings.CutPrefix(number, "-"); ok {
		return "-", rest
	}
	return "", strings.TrimPrefix(number, "+")
}

// addDecimal adds n, which fits 32 bits, to an integer of any length.
func addDecimal(integer string, n int64) string {
	sign, digits := cutSign(integer)
	digits = strings.TrimLeft(digits, "0")
	if small, err := strconv.ParseInt(sign+"0"+digits, 10, 60); err == nil {
		return strconv.FormatInt(small+n, 10)
	}
	// The integer dwarfs n, so the sum has its sign and at most one more digit.
	if sign == "-" {
		n = -n
	}
	sum := []byte("0" + digits)
	for i := len(sum) - 1; n != 0; i-- {
		n += int64(sum[i] - '0')
		digit := (n%10 + 10) % 10
		sum[i], n = '0'+byte(digit), (n-digit)/10
	}
	return sign + strings.TrimLeft(string(sum), "0")
}
