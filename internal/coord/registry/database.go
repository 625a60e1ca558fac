package registry

import (
	"github.com/syncpoint-go/syncpoint/protocol"
)

// An agent is bound to the database on which it first ran, as only that has its markers.

// volatile is the resource whose store ends with its process, so that it can be bound to none.
const volatile = "memory"

// inherit gives a replica that does not know its database's identity the one that is stored.
func (a *agent) inherit(declaration *protocol.Declaration) {
	if declaration.Database == "" && declaration.Resource == a.declaration.Resource {
		declaration.Database = a.declaration.Database
	}
}

// checkDatabase says why the replica must not serve. The code is CodeBusy if that can pass by itself.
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
