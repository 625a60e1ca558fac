package proctest

import (
	"fmt"
	"os"
	"strings"
)

// PeakMemory gives the most bytes that the running process has had resident. The figure that
// wait reports would not do, as it starts from the parent's.
func (p *Process) PeakMemory() (int, error) {
	if !p.Running() {
		return 0, fmt.Errorf("%s is not running", p.Name)
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.latest.Load().cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kilobytes int
	_, err = fmt.Sscan(rest, &kilobytes)
	return kilobytes << 10, err
}
