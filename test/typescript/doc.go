// Package typescript tests the SDK in sdk/typescript: it runs that package's own tests, and sets its agent beside Go's.
package typescript
