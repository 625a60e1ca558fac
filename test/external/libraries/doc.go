// Package libraries shows and tests GORM, sqlc, sqlx and lib/pq in agents.
package libraries
