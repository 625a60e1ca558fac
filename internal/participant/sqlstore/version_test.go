package sqlstore

import "testing"

func TestOldServersAreRefused(t *testing.T) {
	for version, accepted := range map[string]bool{
		"10.4.34-MariaDB": false, "10.6.0-MariaDB-log": true, "11.4.2-MariaDB": true,
		"5.7.44": false, "8.0.36-28": true, "9.1.0": true, "unknown": false,
	} {
		if err := CheckMySQLVersion(version); (err == nil) != accepted {
			t.Errorf("version %s gave %v", version, err)
		}
	}
	if CheckPostgresVersion(12_00_19) == nil || CheckPostgresVersion(13_00_00) != nil {
		t.Error("PostgreSQL is not taken from version 13 on")
	}
}
