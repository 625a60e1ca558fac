package bench_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest" //nolint:revive // It reads as the end-to-end suites do.
)

// BenchmarkSpeedTricks builds coord once as it is, and once without each piece of code that exists only
// for speed. It reports the rate without the piece as a share of the rate with it, at 512 clients.
func BenchmarkSpeedTricks(b *testing.B) {
	shipped := buildWith(b, "wire/codec/codec.go", "", "")
	for _, trick := range []struct{ name, file, code, plain string }{
		{"pool", "participant/replica/task.go", "r.tasks.start(", "r.tasks.running.Go("},
		{"go-json", "wire/codec/codec.go", `json "github.com/goccy/go-json"`, `"encoding/json"`},
	} {
		b.Run(trick.name, func(b *testing.B) {
			without := buildWith(b, trick.file, trick.code, trick.plain)
			var ratios []float64
			for b.Loop() {
				ratios = append(ratios, rateOf(b, without)/rateOf(b, shipped))
			}
			slices.Sort(ratios)
			b.ReportMetric(ratios[len(ratios)/2], "without/with")
		})
	}
}

func buildWith(b *testing.B, file, code, plain string) (program string) {
	dir := b.TempDir()
	program, changed, overlay := filepath.Join(dir, "coord"), filepath.Join(dir, "changed.go"), filepath.Join(dir, "overlay.json")
	path, err := filepath.Abs("../../" + file)
	Succeeds(b, err)
	source, err := os.ReadFile(path)
	if err != nil || !strings.Contains(string(source), code) {
		b.Fatalf("%s does not have %q: %v", file, code, err)
	}
	replace, err := json.Marshal(map[string]map[string]string{"Replace": {path: changed}})
	Succeeds(b, err)
	Succeeds(b, os.WriteFile(overlay, replace, 0o600))
	Succeeds(b, os.WriteFile(changed, []byte(strings.Replace(string(source), code, plain, 1)), 0o600))
	build := exec.CommandContext(b.Context(), "go", "build", "-overlay", overlay, "-o", program, "../../../cmd/coord")
	if output, err := build.CombinedOutput(); err != nil {
		b.Fatalf("%v: %s", err, output)
	}
	return program
}

func rateOf(b *testing.B, program string) float64 {
	output, err := exec.CommandContext(b.Context(), program, "bench", "--json", "--clients", "512", "--duration", "1500ms").Output()
	Succeeds(b, err)
	var report struct {
		Rate float64 `json:"tx_per_s"`
	}
	Succeeds(b, json.Unmarshal(output, &report))
	return report.Rate
}
