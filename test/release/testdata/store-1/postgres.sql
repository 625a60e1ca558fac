CREATE TABLE syncpoint_markers (
	owner text COLLATE "C", journal text COLLATE "C", shard integer, attempt text COLLATE "C", branch text COLLATE "C",
	state text NOT NULL, detail bytea, PRIMARY KEY (owner, journal, shard, attempt, branch));
CREATE INDEX syncpoint_markers_open ON syncpoint_markers (owner) WHERE state IN ('reserved', 'forced');
CREATE TABLE syncpoint_watermarks (
	owner text COLLATE "C", journal text COLLATE "C", shard integer, attempt text COLLATE "C" NOT NULL,
	epoch text NOT NULL, seq bigint NOT NULL, PRIMARY KEY (owner, journal, shard));
CREATE TABLE syncpoint_format (version integer PRIMARY KEY);
INSERT INTO syncpoint_format VALUES (1);
BEGIN;
UPDATE accounts SET balance = balance + 30 WHERE id = 1;
INSERT INTO syncpoint_markers VALUES ('syncpoint.a', '0123456789abcdef', 0, '01900000-0000-7000-8000-000000000000', '0', 'committed', NULL);
PREPARE TRANSACTION 'syncpoint:ac402708ff782d3d:0123456789abcdef:0:01900000-0000-7000-8000-000000000000:0:b,c';
