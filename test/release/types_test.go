// Package release_test holds a release to its promises: programs that were written against it keep
// working, what it stored still opens, and its docs are true.
package release_test

import (
	"flag"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
)

var update = flag.Bool("update", false, "add what is new to the recorded API")

const (
	root   = "../../"
	module = "github.com/syncpoint-go/syncpoint"
)

// goList gives the lines that `go list` prints, for the module.
func goList(t *testing.T, args ...string) []string {
	t.Helper()
	command := exec.CommandContext(t.Context(), "go", append([]string{"list"}, args...)...)
	command.Dir, command.Stderr = root, t.Output()
	output, err := command.Output()
	Succeeds(t, err)
	return strings.Split(strings.TrimSpace(string(output)), "\n")
}

// publicPackages lists the packages that a program may import. A new one is guarded without being named here.
func publicPackages(t *testing.T) []string {
	t.Helper()
	libraries := goList(t, "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./...")
	return slices.DeleteFunc(libraries, func(path string) bool {
		top, _, _ := strings.Cut(strings.TrimPrefix(path, module+"/"), "/")
		return top == "internal" || top == "test" || top == "examples"
	})
}

var (
	exportsOnce sync.Once
	exports     = map[string]string{}
)

// compiled imports the public packages, and all that they import, as the compiler left them.
func compiled(t *testing.T, files *token.FileSet) types.Importer {
	t.Helper()
	exportsOnce.Do(func() {
		for _, line := range goList(t, append([]string{"-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}, publicPackages(t)...)...) {
			path, file, _ := strings.Cut(line, " ")
			exports[path] = file
		}
	})
	return importer.ForCompiler(files, "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
}

func TestLibrariesLinkNoServerDriverOrExporter(t *testing.T) {
	t.Parallel()
	for _, path := range goList(t, "-deps", "./coordinator", "./agent") {
		for _, heavy := range []string{
			"nats-server", "pgx", "mysql", "sqlite", "otel/sdk", "otel/exporters", "prometheus", "grpc", "cobra",
		} {
			if strings.Contains(path, heavy) {
				t.Errorf("coordinator or agent links %s", path)
			}
		}
	}
	lines := goList(t, "-f", "{{.ImportPath}} {{.Imports}}", "./agent/...", "./cmd/...", "./coordinator", "./internal/...", "./testenv")
	for _, line := range lines {
		if strings.Contains(line, "nats.go/jetstream") {
			t.Errorf("only package jetstream uses nats.go's JetStream API, and so does %s", strings.Fields(line)[0])
		}
	}
}

func TestNoTypeHasMoreMethodsThanAReaderCanKeepInMind(t *testing.T) {
	t.Parallel()
	files, own := token.NewFileSet(), map[string]string{}
	for _, line := range goList(t, "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", "./cmd/...", "./testenv") {
		path, file, _ := strings.Cut(line, " ")
		own[path] = file
	}
	imported := importer.ForCompiler(files, "gc", func(path string) (io.ReadCloser, error) { return os.Open(own[path]) })
	for path := range own {
		if !strings.HasPrefix(path, module) || strings.Contains(path, "/cmd/") {
			continue
		}
		found, err := imported.Import(path)
		Succeeds(t, err)
		for _, name := range found.Scope().Names() {
			count := 0
			for method := range types.NewMethodSet(types.NewPointer(found.Scope().Lookup(name).Type())).Methods() {
				if from := method.Obj().Pkg(); from != nil && strings.HasPrefix(from.Path(), module) {
					count++
				}
			}
			if count > 100 {
				t.Errorf("%s.%s has %d methods", path, name, count)
			}
		}
	}
}
