package console

import (
	"fmt"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// lists waits until the page has exactly these ids.
func (b *browser) lists(ids ...string) {
	b.t.Helper()
	b.until(fmt.Sprintf("document.querySelector('.card table, .card .empty') && "+
		"[...document.querySelectorAll('td a.id')].map(e => e.textContent).sort().join() === %q",
		strings.Join(ids, ",")))
}

func TestSearchesCombineAndTheirAddressesCanBeShared(t *testing.T) {
	const customer = "c 42&?=#"
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{})
	for id, labels := range map[string]map[string]string{
		"order-1": {"customer": customer, "shop": "web"}, "order-2": {"customer": "c-7", "shop": "web"},
		"order-3": {"customer": customer}, "refund-1": {"customer": customer, "shop": "web"},
	} {
		tx := protocol.Transaction{ID: id, Branches: []protocol.Branch{protocol.Call("a", "work", work{})}}
		tx.Labels = protocol.LabelsOf(labels)
		_, err := s.Client().Submit(t.Context(), tx)
		must(t, err)
	}
	b.open(s.listener.URL())
	b.enter("#search input", "order-")
	b.lists("order-1", "order-2", "order-3")
	b.click("td a", "order-1")
	b.click(".title .label", "customer=")
	b.lists("order-1", "order-3", "refund-1")
	b.enter("input[name=label][value='']", "shop=web")
	b.lists("order-1", "refund-1")
	b.enter("input[name=id_prefix]", "ref")
	b.lists("refund-1")

	shared := evaluate[string](b, "location.href")
	b.open("about:blank")
	b.open(shared)
	b.lists("refund-1")
	b.sees(".matches", "id prefix ref", "label customer="+customer, "label shop=web")
	for _, field := range []struct{ name, excludes, includes string }{
		{"until", "2h", "2200-01-01"}, {"since", "2199-01-01", "2h"}, {"agent", "b", "a"}, {"op", "rest", "work"}, {"saga", "place", ""},
	} {
		b.enter("input[name="+field.name+"]", field.excludes)
		b.lists()
		b.enter("input[name="+field.name+"]", field.includes)
		b.lists("refund-1")
	}
	b.screenshot("search")
	b.click("input[name=in_doubt]", "")
	b.lists()
	b.enter("input[name=since]", "some day")
	b.sees("main .failure", "since")
	b.enter("#search input", "customer=c-7")
	b.lists("order-2")
}
