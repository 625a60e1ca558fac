-- name: AddEntry :exec
INSERT INTO entries (id, cents) VALUES (?, ?);

-- name: ListEntries :many
SELECT id, cents FROM entries;

-- name: DeleteEntry :exec
DELETE FROM entries WHERE id = ?;
