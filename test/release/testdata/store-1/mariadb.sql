CREATE TABLE syncpoint_markers (
	owner varbinary(129), journal varbinary(16), shard smallint, attempt varbinary(36), branch varbinary(20),
	state varbinary(16) NOT NULL, holder varbinary(64), peers mediumblob, detail mediumblob,
	PRIMARY KEY (owner, journal, shard, attempt, branch), KEY syncpoint_markers_open (state, owner)) ENGINE=InnoDB;
CREATE TABLE syncpoint_watermarks (
	owner varbinary(129), journal varbinary(16), shard smallint, attempt varbinary(36) NOT NULL,
	epoch blob NOT NULL, seq bigint NOT NULL, PRIMARY KEY (owner, journal, shard)) ENGINE=InnoDB;
CREATE TABLE syncpoint_format (version int PRIMARY KEY) ENGINE=InnoDB;
INSERT INTO syncpoint_format VALUES (1);
XA START 'syncpoint:8316b65da9668444:01900000-0000-7000-8000-000000000000', '0123456789abcdef:0:0';
UPDATE accounts SET balance = balance + 30 WHERE id = 1;
INSERT INTO syncpoint_markers VALUES ('syncpoint.a', '0123456789abcdef', 0, '01900000-0000-7000-8000-000000000000', '0', 'committed',
	'syncpoint:f15514f4-fc18-11f1-b84b-02fc00000001', '["b","c"]', NULL);
XA END 'syncpoint:8316b65da9668444:01900000-0000-7000-8000-000000000000', '0123456789abcdef:0:0';
XA PREPARE 'syncpoint:8316b65da9668444:01900000-0000-7000-8000-000000000000', '0123456789abcdef:0:0';
