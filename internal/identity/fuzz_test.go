package identity

import (
	"regexp"
	"strings"
	"testing"
)

// FuzzParseSecret holds that exactly 64 digits are a secret, that none of them
// is lost, and that a refusal gives nothing of the text away.
func FuzzParseSecret(f *testing.F) {
	digits := strings.Repeat("0123456789abcDEF", 4)
	for _, seed := range []string{digits, " " + digits + "\r\n", digits[1:], digits + "00", "0x" + digits[2:], digits[:32] + " " + digits[32:]} {
		f.Add(seed)
	}
	wellFormed := regexp.MustCompile(`^[0-9a-fA-F]{64}$`)
	_, refusal := ParseSecret("")
	f.Fuzz(func(t *testing.T, text string) {
		secret, err := ParseSecret(text)
		bare := strings.TrimSpace(text)
		switch {
		case (err == nil) != wellFormed.MatchString(bare):
			t.Fatalf("got %v", err)
		case err == nil && string(secret.Encode()) != strings.ToLower(bare)+"\n":
			t.Fatalf("it is written back as %q", secret.Encode())
		case err != nil && (secret != Secret{} || err.Error() != refusal.Error()):
			t.Fatalf("the refusal depends on the text: %x, %v", secret[:], err)
		}
	})
}
