package agent

import (
	"encoding/json"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
)

type tree struct {
	Below  []*tree
	Values map[string][1]any
}

func TestNumbersKeepTheirDigitsWhereverAnInterfaceIs(t *testing.T) {
	const amount = "12345678901234567891"
	var deep tree
	if err := payload.DecoderFor[tree]()(json.RawMessage(`{"Below":[{"Values":{"a":[`+amount+`]}}]}`), &deep); err != nil {
		t.Fatal(err)
	}
	if got := deep.Below[0].Values["a"][0]; got != json.Number(amount) {
		t.Errorf("the amount became %v", got)
	}
	var typed struct{ Amount uint64 }
	err := payload.DecoderFor[struct{ Amount uint64 }]()(json.RawMessage(`{"Amount":`+amount+`}`), &typed)
	if err != nil || typed.Amount != 12345678901234567891 {
		t.Errorf("the amount became %d, with the error %v", typed.Amount, err)
	}
}
