// Package console tests the console in Chromium. To look at the pages:
//
//	go test ./test/console -screenshots /tmp/pages
package console
