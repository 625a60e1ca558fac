package main

import (
	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// These are declared once, for the services and their callers. In a larger program they have a package of their own.
var (
	Place   = flow.Define[Order, Parcel]("orders", "place")
	Reserve = protocol.Op[Goods, Price]("stock", "reserve")
	Charge  = protocol.Op[Payment, string]("payments", "charge")
	Ship    = protocol.Op[[]Goods, Parcel]("courier", "ship")
)

// Approval is the signal that a large order waits for.
const Approval flow.Signal[Decision] = "approval"

// Order is what a customer asks for.
type Order struct {
	Lines []Goods `json:"lines"`
	Card  string  `json:"card"`
}

// Goods is a line of an order.
type Goods struct {
	SKU   string `json:"sku"`
	Count int    `json:"count"`
}

// Price is what reserved goods cost.
type Price struct {
	Cents int `json:"cents"`
}

// Decision is the value of an approval.
type Decision struct {
	Approved bool `json:"approved"`
}

// Payment is a charge to a card.
type Payment struct {
	Card  string `json:"card"`
	Cents int    `json:"cents"`
}

// Parcel is an order on its way.
type Parcel struct {
	Number int `json:"number"`
}
