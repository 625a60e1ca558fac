//go:build !unix

package scale

import "io/fs"

// allocated gives a file's length, which is all that the system tells.
func allocated(info fs.FileInfo) int64 { return info.Size() }
