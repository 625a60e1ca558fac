//go:build !race

package banktest

const raceDetector = false
