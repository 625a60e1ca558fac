package release_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
)

func pages(t *testing.T) map[string]string {
	t.Helper()
	texts := map[string]string{}
	for _, pattern := range []string{"*.md", "docs/*.md", "examples/*/*.md", "sdk/*/README.md"} {
		paths, err := filepath.Glob(root + pattern)
		Succeeds(t, err)
		for _, path := range paths {
			text, err := os.ReadFile(path)
			Succeeds(t, err)
			texts[path] = string(text)
		}
	}
	return texts
}

// surroundings is what a snippet may use without showing it.
const surroundings = `package docs
import (
	"bufio"; "context"; "database/sql"; "encoding/json"; "errors"; "fmt"; "io"; "log/slog"; "os"; "strconv"; "testing"; "time"
	"github.com/jackc/pgx/v5"; "github.com/jackc/pgx/v5/pgxpool"; "github.com/nats-io/nats.go"
	"MODULE/agent"; "MODULE/agent/postgres"; "MODULE/agent/external"; "MODULE/coordinator"; ` +
	`"MODULE/flow"; "MODULE/protocol"; "MODULE/subjects"; "MODULE/testenv"
)
var (ctx context.Context; conn *nats.Conn; pool *pgxpool.Pool; client *coordinator.Client)
type (Reserve struct{ SKU string; Count int }; Charge struct{ Cents int }; Hold struct{})
func reserve(context.Context, pgx.Tx, Reserve) (Hold, error)
`

var (
	goBlock     = regexp.MustCompile("(?ms)^```go\n(.*?)^```")
	declaration = regexp.MustCompile(`\A(//.*\n)*(func|type|var) `)
)

func TestGoSnippetsCompile(t *testing.T) {
	t.Parallel()
	files := token.NewFileSet()
	imported, snippets := compiled(t, files), 0
	for path, text := range pages(t) {
		// Whole files of one page form a package. Other snippets stand alone, in the surroundings.
		var whole []string
		for _, block := range goBlock.FindAllStringSubmatch(text, -1) {
			snippets++
			switch source := block[1]; {
			case strings.HasPrefix(source, "package "):
				whole = append(whole, source)
			case declaration.MatchString(source):
				check(t, files, imported, path, strings.ReplaceAll(surroundings, "MODULE", module)+source)
			default:
				check(t, files, imported, path, strings.ReplaceAll(surroundings, "MODULE", module)+"func _() {\n"+source+"}")
			}
		}
		check(t, files, imported, path, whole...)
	}
	if snippets < 10 {
		t.Errorf("found only %d snippets", snippets)
	}
}

func check(t *testing.T, files *token.FileSet, imported types.Importer, page string, sources ...string) {
	t.Helper()
	var parsed []*ast.File
	for _, source := range sources {
		file, err := parser.ParseFile(files, page, source, 0)
		Succeeds(t, err)
		parsed = append(parsed, file)
	}
	config := types.Config{Importer: imported, Error: func(err error) {
		excerpt := parsed[0].Name.Name == "docs"
		if !excerpt || !regexp.MustCompile(`and not used|missing function body`).MatchString(err.Error()) {
			t.Error(err)
		}
	}}
	_, _ = config.Check("snippet", files, parsed, nil)
}

func anchor(heading string) string {
	return strings.ReplaceAll(regexp.MustCompile(`[^a-z0-9 _-]`).ReplaceAllString(strings.ToLower(heading), ""), " ", "-")
}

func TestLinksLeadSomewhere(t *testing.T) {
	t.Parallel()
	texts := pages(t)
	for path, text := range texts {
		prose := regexp.MustCompile("(?ms)^```.*?^```|`[^`\n]*`").ReplaceAllString(text, "")
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(prose, -1) {
			target := path
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(path), link[1])
			}
			_, err := os.Stat(target)
			found := link[2] == ""
			for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(texts[target], -1) {
				found = found || anchor(heading[1]) == link[2]
			}
			if err != nil || !found {
				t.Errorf("%s links to %s, which does not exist", path, link[0][1:])
			}
		}
		name, is := strings.CutPrefix(path, root+"docs/")
		if is && name != "README.md" && !strings.Contains(texts[root+"docs/README.md"], "("+name+")") {
			t.Errorf("the manual's index does not list %s", name)
		}
	}
}
