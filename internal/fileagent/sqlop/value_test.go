package sqlop

import (
	"encoding/json"
	"math/big"
	"strings"
	"testing"
)

// FuzzNumbersKeepTheirValue compares the spelling that a database gets with exact arithmetic.
func FuzzNumbersKeepTheirValue(f *testing.F) {
	for _, seed := range []string{"0", "-0.10", "1e3", "-1.25E+1", "12.5e-4", "0.001e3", "0e0", "9007199254740993e-16", "1e401"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, literal string) {
		if !json.Valid([]byte(literal)) {
			return
		}
		v, err := newValue("n", json.RawMessage(literal))
		if err != nil || v.kind != number {
			return
		}
		want, _ := new(big.Rat).SetString(strings.TrimSpace(literal))
		got, ok := new(big.Rat).SetString(v.text)
		if !ok || got.Cmp(want) != 0 || strings.ContainsAny(v.text, "eE") || !json.Valid([]byte(v.text)) {
			t.Fatalf("%s became %s", literal, v.text)
		}
		if _, whole := v.whole(); whole != want.IsInt() {
			t.Fatalf("%s: whole is %v", literal, whole)
		}
	})
}
