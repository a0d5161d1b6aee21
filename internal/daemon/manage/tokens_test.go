package manage

import (
	"testing"
	"time"
)

var someday = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func TestExpiries(t *testing.T) {
	for text, hours := range map[string]time.Duration{"12h": 12, "90d": 90 * 24, "2030-01-03": 48, "2030-01-01T05:00:00+02:00": 3} {
		if got, err := parseExpiry(text, someday); err != nil || got.Sub(someday) != hours*time.Hour {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
}

func FuzzExpiry(f *testing.F) {
	for _, seed := range []string{"1h", "0d", "-1h", "65535d", "2029-12-31", "9999-01-01", "soon", "30"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := parseExpiry(text, someday); err == nil && text != "" && (!got.After(someday) || got.Sub(someday) > maxLifetime) {
			t.Errorf("%q passes as %v", text, got)
		}
	})
}
