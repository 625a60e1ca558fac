package sqltext

import (
	"fmt"
	"testing"
)

func TestReachHasTheTablesThatAreWrittenAndNotThoseThatAreRead(t *testing.T) {
	for sql, want := range map[string]string{
		"SELECT * FROM a JOIN b FOR UPDATE":                                       "[]",
		"INSERT LOW_PRIORITY IGNORE INTO shop.`a``b` (v) SELECT v FROM c":         "[{shop a`b}]",
		"INSERT a SET v = 1 ON DUPLICATE KEY UPDATE v = (SELECT v FROM b)":        "[{ a}]",
		"REPLACE INTO a VALUES (REPLACE(x, 'update b', ''))":                      "[{ a}]",
		"UPDATE a, b AS x LEFT JOIN c ON c.v IN (SELECT v FROM d, e) SET a.v = 1": "[{ a} { b} { c}]",
		"UPDATE (a JOIN b) SET v = (SELECT v FROM c)":                             "[{ a} { b}]",
		"DELETE FROM a WHERE v IN (SELECT v FROM b)":                              "[{ a}]",
		"DELETE x FROM a x JOIN b":                                                "[{ a} { b}]",
		"LOAD DATA INFILE 'f' INTO TABLE a":                                       "[{ a}]",
		"SELECT 1 /* UPDATE a SET v = 1 */ /*!50000 ; UPDATE b SET v = 1 */":      "[{ b}]",
		"BEGIN IF v THEN DELETE FROM a; END IF; SELECT v INTO w FROM b, c; END":   "[{ a}]",
	} {
		if got := fmt.Sprint(ReachOf(sql).Targets); got != want {
			t.Errorf("%s writes %s, want %s", sql, got, want)
		}
	}
}

func TestOnlyStatementsThatCannotEndATransactionAreContained(t *testing.T) {
	for sql, want := range map[string]bool{
		"update a set v = f(1);": true, "(SELECT 1)": true, "SET @v = 1": true, "ROLLBACK TO s": true,
		"CALL p()": false, "SET @@AutoCommit = 1": false, "ROLLBACK": false, "DO 1; COMMIT": false, "/*! COMMIT */": false,
		"TRUNCATE a": false, "LOCK TABLES a WRITE": false, "EXECUTE s": false, "SELECT 'unclosed": false,
	} {
		if got := ReachOf(sql).Contained; got != want {
			t.Errorf("%s is contained: %t, want %t", sql, got, want)
		}
	}
}
