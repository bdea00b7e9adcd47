package doctype

import (
	"strconv"
	"strings"
)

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
