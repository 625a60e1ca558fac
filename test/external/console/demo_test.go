package console

import (
	"bufio"
	"context"
	"io"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/syncpoint-go/syncpoint/internal/command/demo/live"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
)

func startDemo(t *testing.T) (url string) {
	ctx, stop := context.WithCancel(t.Context())
	output, out := io.Pipe()
	ended := make(chan error, 1)
	go func() {
		err := live.Run(ctx, process.HTTPConfig{Address: "127.0.0.1:0"}, out)
		out.CloseWithError(err)
		ended <- err
	}()
	t.Cleanup(func() {
		stop()
		must(t, <-ended)
	})
	line, err := bufio.NewReader(output).ReadString('\n')
	must(t, err)
	return strings.TrimSpace(strings.TrimPrefix(line, "The console is at "))
}

func TestTheDemoShowsEachKindOfTroubleWorstFirstOnEveryPage(t *testing.T) {
	b := newBrowser(t)
	b.open(startDemo(t))
	b.until("[...document.querySelectorAll('.attention .badge')].map(e => e.textContent).join() === 'damaged,in doubt,stuck,resync'")
	b.sees(".attention", "12 sagas", "account closed")
	b.until("parseFloat(document.querySelector('.figures .good strong').textContent) > 0")
	if *screenshots != "" {
		b.until("document.querySelectorAll('.bars .good').length >= 60")
	}
	b.screenshot("overview")

	visit := func(id, page, selector string, texts ...string) {
		b.enter("#search input", id)
		b.sees("h1", id)
		b.sees(selector, texts...)
		b.screenshot(page)
	}
	visit("invoice-2038", "damaged", ".verdict", "ledger committed, but stock and payments rolled back")
	visit("reward-0950", "resync", ".timeline", "commit wave", "resync with loyalty")
	visit("order-4711", "saga", ".node.bad", "charge", "stuck")
	b.until("document.querySelectorAll('.graph .node').length === 4 && document.querySelectorAll('.graph .edge').length === 4")
	b.click("main button", "Retry now")
	b.enter("dialog input", "night shift")
	b.sees(".timeline", "night shift asked for a retry")

	visit("return-0312", "return", ".verdict", "the signal inspected")
	b.click("main button", "Send a signal")
	b.enter("input[name=value]", "false")
	b.sees(".verdict.good", "Every step is done")
	b.sees(".value", `{"cents":-3200}`)

	visit("invoice-2041", "doubt", ".timeline .heads", "coordinator", "stock", "payments", "ledger")
	b.click("main button", "Force commit")
	b.screenshot("confirmation")
	b.click("dialog button", "Force commit")
	b.sees(".verdict.good", "All of the work is done")

	b.click("nav a", "Agents")
	b.sees("td", "award(order, cents)", "offline")
	b.screenshot("agents")
	b.click("nav a", "Transactions")
	b.sees(".more a", "Older")
	b.sees(".label", "customer=c-")
	b.screenshot("list")
	b.click(".more a", "Older")
	b.sees(".more a", "Newest")

	b.do(chromedp.EmulateViewport(390, 800))
	b.click("nav a", "Overview")
	b.sees(".attention", "order-4711")
	b.screenshot("phone")
	if evaluate[bool](b, "document.documentElement.scrollWidth > innerWidth") {
		t.Error("the overview is wider than a phone")
	}
}
