//go:build unix

package scale

import (
	"io/fs"
	"syscall"
)

// allocated gives the bytes that a file takes on disk. The index's files are sparse, so their
// length would overstate it.
func allocated(info fs.FileInfo) int64 {
	const blockBytes = 512
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat.Blocks * blockBytes
	}
	return info.Size()
}
