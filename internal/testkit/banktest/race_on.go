//go:build race

package banktest

const raceDetector = true
