package main

import (
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/flow"
)

const approvalAbove = 100_000 // Cents.

// place is the saga. When it returns an error, what has run is compensated.
func place(f *flow.Run, order Order) (Parcel, error) {
	total := 0
	for i, goods := range order.Lines {
		price, err := flow.Step(f, fmt.Sprint("reserve ", i+1), Reserve, goods)
		if err != nil {
			return Parcel{}, err
		}
		total += price.Cents
	}
	if total > approvalAbove {
		decision, err := Approval.Wait(f, 72*time.Hour)
		if err != nil {
			return Parcel{}, err
		}
		if !decision.Approved {
			return Parcel{}, fmt.Errorf("an order of %d cents was not approved", total)
		}
	}
	if _, err := flow.Step(f, "charge", Charge, Payment{order.Card, total}, flow.Pivot); err != nil {
		return Parcel{}, err
	}
	return flow.Step(f, "ship", Ship, order.Lines)
}
