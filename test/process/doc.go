// Package process tests the commands as separate processes, on real databases. It judges
// by what callers were told and by what the databases hold.
package process
