// Package batch runs the rows of a file as a job, so that a later run goes on where an earlier
// one stopped, however it stopped.
//
// Nothing is kept beside the file. A row's number is its place in the job, so the job's progress
// says which rows have committed. Each commit identification ends in a mark: a rolling hash of
// the rows that are done, and a short digest of each earlier row that is not. The mark of the
// last commit lets the next run check the file in the same pass that skips what is done, which
// is why a pipe can be resumed too.
package batch
