package postgres

// A *sql.DB does not tell what its owner sets on each connection, so a reset could undo that. A session
// therefore compares its connection's state before and after, and closes one that has changed.

// customSettings gives the names of the custom settings, such as app.tenant, that the database's
// functions may set, between commas. No view lists those that a connection has.
const customSettings = `SELECT coalesce(string_agg(DISTINCT found[1], ','), '') FROM pg_proc,
	regexp_matches(CASE WHEN prosrc = '' AND prokind <> 'a' THEN pg_get_functiondef(oid) ELSE prosrc END,
		'(?:set_config[[:space:]]*[(]|set[[:space:]]+(?:session[[:space:]]+)?)` +
	`[[:space:]''"]*([[:alnum:]_]+[.][[:alnum:]_.]+)', 'gi') AS found
	WHERE oid >= 16384`

// connectionState describes all that can outlast a transaction. It takes the result of customSettings.
const connectionState = `SELECT ROW(session_user, current_user,
	ARRAY(SELECT name || '=' || setting FROM pg_settings WHERE source = 'session' AND NOT starts_with(name, 'transaction_') ORDER BY name),
	ARRAY(SELECT name || '=' || current_setting(name, true) FROM unnest(string_to_array($1, ',')) AS name ` +
	`WHERE current_setting(name, true) <> ''),
	ARRAY(SELECT ROW(classid, objid, objsubid, mode)::text FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid() ORDER BY 1),
	ARRAY(SELECT name FROM pg_cursors WHERE is_holdable ORDER BY 1),
	ARRAY(SELECT name FROM pg_prepared_statements WHERE from_sql ORDER BY 1),
	ARRAY(SELECT pg_listening_channels() ORDER BY 1),
	ARRAY(SELECT objid FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = pg_my_temp_schema() ORDER BY 1))::text`
