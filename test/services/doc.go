// Package services tests real processes as a team without Go uses them: curl on one side, and plain
// HTTP services on the other.
package services
