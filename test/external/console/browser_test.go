package console

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

var screenshots = flag.String("screenshots", "", "`folder` for pictures of the pages, light and dark")

const patience = 90 * time.Second

// browser is one tab. A script error, or anything that the content policy blocks, fails the test.
type browser struct {
	t   *testing.T
	tab context.Context //nolint:containedctx // It is chromedp's handle of the tab.
}

func findChromium(t *testing.T) string {
	for _, name := range []string{
		"chromium", "chromium-browser", "google-chrome", "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
	} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	const missing = "Chromium is not installed: `make chromium` installs it"
	if os.Getenv("SYNCPOINT_REQUIRE_SERVICES") == "1" {
		t.Fatal(missing)
	}
	skipped.Store(true)
	t.Skip(missing)
	return ""
}

// chromium is the browser that all tests share, each with a tab of its own. Their sites have
// different ports, so the tabs share no storage.
var chromium struct {
	once sync.Once
	root context.Context //nolint:containedctx // It is chromedp's handle of the browser.
	stop func()
	err  error
}

func startChromium(path string) {
	options := append(slices.Clone(chromedp.DefaultExecAllocatorOptions[:]),
		chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("hide-scrollbars", true), chromedp.Flag("no-proxy-server", true),
		// The console needs no other host, and Chromium is to look none up.
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	allocator, release := chromedp.NewExecAllocator(context.Background(), options...)
	root, closeRoot := chromedp.NewContext(allocator)
	chromium.root, chromium.err = root, chromedp.Do(root, chromedp.Navigate("about:blank"))
	chromium.stop = func() {
		closeRoot()
		release()
	}
}

func newBrowser(t *testing.T) *browser {
	path := findChromium(t)
	chromium.once.Do(func() { startChromium(path) })
	must(t, chromium.err)
	tab, closeTab := chromedp.NewContext(chromium.root)
	t.Cleanup(closeTab)
	must(t, chromedp.Do(tab, chromedp.EmulateViewport(1240, 720)))
	messages, heard := chromedp.Console(tab), make(chan struct{})
	go func() {
		defer close(heard)
		for message, err := range messages {
			if err != nil {
				return
			}
			// Refused requests are logged too, and some tests call for them.
			if message.IsException() || message.Type == "error" && message.Source != "network" {
				t.Errorf("the page reports: %s", message)
			}
		}
	}()
	t.Cleanup(func() { closeTab(); <-heard })
	return &browser{t, tab}
}

func (b *browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.tab, patience)
	defer cancel()
	must(b.t, chromedp.Do(ctx, actions...))
}

func evaluate[T any](b *browser, script string) T {
	b.t.Helper()
	value, err := chromedp.Run(b.tab, chromedp.Evaluate[T](script))
	must(b.t, err)
	return value
}

func (b *browser) open(url string) {
	b.t.Helper()
	b.do(chromedp.Navigate(url))
}

func (b *browser) until(script string) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.tab, patience)
	defer cancel()
	must(b.t, proctest.Until(ctx, func() error {
		if evaluate[bool](b, "Boolean("+script+")") {
			return nil
		}
		return fmt.Errorf("waited for %s on this page:\n%s", script, evaluate[string](b, "document.body.innerText"))
	}))
}

// element is a script for the last match that has the text, which of two dialogs is the upper one.
func element(selector, text string) string {
	return fmt.Sprintf("[...document.querySelectorAll(%s)].findLast(e => e.textContent.includes(%s))",
		strconv.Quote(selector), strconv.Quote(text))
}

func (b *browser) sees(selector string, texts ...string) {
	b.t.Helper()
	for _, text := range texts {
		b.until(element(selector, text))
	}
}

func (b *browser) seesNo(selector, text string) {
	b.t.Helper()
	b.until("!" + element(selector, text))
}

// click finds and clicks in one script, since a poll may draw the element again at any time.
func (b *browser) click(selector, text string) {
	b.t.Helper()
	b.until(fmt.Sprintf("(e => e && !e.disabled && (e.click(), true))(%s)", element(selector, text)))
}

// enter types into a field, in place of what it has, and presses the Enter key.
func (b *browser) enter(selector, text string) {
	b.t.Helper()
	b.until(fmt.Sprintf("(e => e && (e.value = '', true))(%s)", element(selector, "")))
	b.do(chromedp.SendKeys(chromedp.CSS(selector), text+"\r"))
}

func (b *browser) screenshot(name string) {
	b.t.Helper()
	if *screenshots == "" {
		return
	}
	must(b.t, os.MkdirAll(*screenshots, 0o750))
	for _, scheme := range []string{"light", "dark"} {
		_, err := chromedp.Call(b.tab, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
		})
		must(b.t, err)
		picture, err := chromedp.Run(b.tab, chromedp.FullScreenshot(100))
		must(b.t, err)
		must(b.t, os.WriteFile(filepath.Join(*screenshots, name+"-"+scheme+".png"), picture, 0o600))
	}
}
