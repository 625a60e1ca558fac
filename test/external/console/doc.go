// Package console tests the console in Chromium. To look at the pages:
//
//	go test ./test/console -screenshots "$PWD/pages"
package console
