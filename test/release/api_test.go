package release_test

import (
	"fmt"
	"go/token"
	"go/types"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

// holdTo compares features with the recorded ones. Updating adds lines, and never removes one.
func holdTo(t *testing.T, path string, features []string) {
	t.Helper()
	text, err := os.ReadFile(path)
	Succeeds(t, err)
	recorded := slices.DeleteFunc(strings.Split(string(text), "\n"), func(line string) bool { return line == "" })
	for _, feature := range recorded {
		if !slices.Contains(features, feature) {
			t.Errorf("this was released, and is gone or changed: %s", feature)
		}
	}
	for _, feature := range features {
		if !slices.Contains(recorded, feature) && !*update {
			t.Errorf("this is new; record it with `go test ./test/release -update`: %s", feature)
		}
	}
	if *update {
		all := slices.Compact(slices.Sorted(slices.Values(append(recorded, features...))))
		Succeeds(t, os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o600))
	}
}

func TestGoAPIKeepsAllThatWasReleased(t *testing.T) {
	t.Parallel()
	imported := compiled(t, token.NewFileSet())
	var features []string
	for _, path := range publicPackages(t) {
		pkg, err := imported.Import(path)
		Succeeds(t, err)
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				for _, feature := range featuresOf(object) {
					features = append(features, strings.TrimPrefix(path, module+"/")+": "+feature)
				}
			}
		}
	}
	holdTo(t, "testdata/api.txt", features)
}

// spell writes a type without the names of parameters, which no caller depends on.
func spell(t types.Type) string {
	text := types.TypeString(t, (*types.Package).Name)
	return regexp.MustCompile(`([(,] ?)\w+ ([\w*\[.])`).ReplaceAllString(text, "$1$2")
}

func featuresOf(object types.Object) []string {
	name := object.Name()
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("const %s %s = %s", name, spell(object.Type()), object.Val().ExactString())}
	case *types.Var, *types.Func:
		return []string{name + " " + spell(object.Type())}
	}
	features := []string{"type " + name + " struct"}
	switch underlying := object.Type().Underlying().(type) {
	case *types.Struct:
		for i := range underlying.NumFields() {
			if field := underlying.Field(i); field.Exported() {
				feature := fmt.Sprintf("field %s.%s %s %s", name, field.Name(), spell(field.Type()), underlying.Tag(i))
				features = append(features, strings.TrimSpace(feature))
			}
		}
	default:
		// An interface is one line, as a method more breaks those who implement it.
		features[0] = "type " + name + " " + spell(underlying)
	}
	for method := range types.NewMethodSet(types.NewPointer(object.Type())).Methods() {
		if method.Obj().Exported() {
			features = append(features, fmt.Sprintf("method %s.%s %s", name, method.Obj().Name(), spell(method.Type())))
		}
	}
	return features
}

func TestCommandsKeepTheirVerbsAndFlags(t *testing.T) {
	t.Parallel()
	commands := proctest.CommandsFor(t)
	var features []string
	var walk func(name, program string, words ...string)
	walk = func(name, program string, words ...string) {
		help, err := exec.CommandContext(t.Context(), program, append(words, "--help")...).Output()
		Succeeds(t, err)
		features = append(features, name)
		for _, flag := range regexp.MustCompile(`(?m)^  (?:-\w, |    )(--[\w-]+)`).FindAllSubmatch(help, -1) {
			features = append(features, name+" "+string(flag[1]))
		}
		// Cobra's hidden verb for shells lists the subcommands, each with a tab and its description.
		verbs, err := exec.CommandContext(t.Context(), program, "__complete", "").Output()
		Succeeds(t, err)
		for _, verb := range regexp.MustCompile(`(?m)^([a-z][a-z-]*)\t`).FindAllSubmatch(verbs, -1) {
			if len(words) == 0 {
				walk(name+" "+string(verb[1]), program, string(verb[1]))
			}
		}
	}
	walk("coord", commands.Coord)
	walk("agent", commands.Agent)
	holdTo(t, "testdata/commands.txt", features)
}
