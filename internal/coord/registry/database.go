package registry

import (
	"github.com/syncpoint-go/syncpoint/protocol"
)

// An agent is bound to the database on which it first ran, because only that database has its markers.

// volatile is the resource whose store ends with its process, so its agent is bound to no database.
const volatile = "memory"

// inherit fills in the stored database identity if a replica's declaration has none.
func (a *agent) inherit(declaration *protocol.Declaration) {
	if declaration.Database == "" && declaration.Resource == a.declaration.Resource {
		declaration.Database = a.declaration.Database
	}
}

// checkDatabase returns an error if the replica must not serve because it is on the wrong database. The code is
// CodeBusy if the conflict may end by itself.
func (a *agent) checkDatabase(heard protocol.Announcement) *protocol.Error {
	name, own, bound := heard.Declaration.Name, heard.Declaration.Database, a.declaration.Database
	if own != "" && bound != "" && own != bound && heard.Replaces != bound && a.declaration.Resource != volatile {
		return protocol.Errorf(protocol.CodeWrongState, "",
			"agent %s is registered on database %s, and this replica is on database %.20s, "+
				"which lacks its markers: "+
				"correct the replica's address, or to move the agent on purpose, "+
				"set replaces_database (Config.ReplacesDatabase) to %[2]s", name, bound, own)
	}
	if _, known := a.replicas[heard.Replica]; known || own == "" {
		return nil
	}
	for _, other := range a.replicas {
		switch database := other.declaration.Database; {
		case database != "" && database != own:
			return protocol.Errorf(protocol.CodeBusy, "",
				"agent %s has a replica on database %s, and this one is on database %.20s: stop one of them", name, database, own)
		case other.place != "" && heard.Place != "" && other.place != heard.Place:
			return protocol.Errorf(protocol.CodeBusy, "",
				"agent %s has a replica on another copy of database %.20s: stop the one that is on the wrong copy", name, own)
		}
	}
	return nil
}
