// Package console has the operator's web pages. They are plain ES modules that call the HTTP API,
// so there is nothing to build, and nothing is fetched from elsewhere.
package console

import (
	"embed"
	"net/http"
	"path"

	"github.com/syncpoint-go/syncpoint/internal/program/problem"
	"github.com/syncpoint-go/syncpoint/protocol"
)

var (
	//go:embed index.html
	page []byte
	//go:embed assets
	assets embed.FS
)

// policy allows no inline code, and with trusted types the browser refuses to parse any string as
// markup. No other page may frame the operator's buttons.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// contentTypes does not depend on the machine's own table, which may call a script plain text.
var contentTypes = map[string]string{
	".js": "text/javascript; charset=utf-8", ".css": "text/css; charset=utf-8", ".svg": "image/svg+xml",
}

// ServePage serves the one page, which expects its files under console/.
func ServePage(w http.ResponseWriter, _ *http.Request) { serve(w, "text/html; charset=utf-8", page) }

// ServeFile serves the file that the path value "file" names.
func ServeFile(w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("file")
	content, err := assets.ReadFile("assets/" + name)
	if err != nil {
		problem.Writef(w, protocol.CodeNotFound, "the console has no such file")
		return
	}
	serve(w, contentTypes[path.Ext(name)], content)
}

func serve(w http.ResponseWriter, contentType string, content []byte) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Security-Policy", policy)
	w.Header().Set("Referrer-Policy", "no-referrer")
	_, _ = w.Write(content) //nolint:gosec // It is an embedded file, and nothing of the request.
}
