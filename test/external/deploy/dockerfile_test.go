package deploy_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
)

func inDockerfile(t *testing.T, pattern string) string {
	t.Helper()
	match := regexp.MustCompile("(?m)^" + pattern + "$").FindStringSubmatch(read("deploy/Dockerfile"))
	if match == nil {
		t.Fatalf("the Dockerfile has no line %s", pattern)
	}
	return match[1]
}

func imageCommand(t *testing.T) (command []string) {
	Succeeds(t, json.Unmarshal([]byte(inDockerfile(t, `CMD (.*)`)), &command))
	return command
}

// The build's own flags share no cached package with the tests, so it is planned with -n, and not compiled.
func TestTheDockerfilesBuildFindsAllItNeedsInItsContext(t *testing.T) {
	version := inDockerfile(t, `FROM golang:(\S+) AS build`)
	Equal(t, "the image's Go is that of go.mod", strings.Contains(read("go.mod"), "\ngo "+version), true)
	source, out, ignored := t.TempDir(), t.TempDir(), map[string]bool{}
	for name := range strings.FieldsSeq(read(".dockerignore")) {
		Equal(t, name+" is a plain name at the top", strings.ContainsAny(name, `/*?![\`), false)
		ignored[name] = true
	}
	for _, entry := range must(os.ReadDir(".")) {
		switch name := entry.Name(); {
		case ignored[name]:
		case entry.IsDir():
			Succeeds(t, os.CopyFS(filepath.Join(source, name), os.DirFS(name)))
		default:
			Succeeds(t, os.WriteFile(filepath.Join(source, name), []byte(read(name)), 0o600))
		}
	}
	line := strings.NewReplacer("go build", "go build -n", "/out/", out+"/").Replace(inDockerfile(t, `RUN (.*go build.*)`))
	build := exec.CommandContext(t.Context(), "sh", "-c", line)
	build.Dir = source
	plan, err := build.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", line, err, plan[max(0, len(plan)-2000):])
	}
	for _, program := range []string{imageCommand(t)[0], "agent"} {
		Equal(t, "the build makes "+program, strings.Contains(string(plan), filepath.Join(out, program)+"\n"), true)
	}
}
