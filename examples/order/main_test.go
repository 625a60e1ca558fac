package main

import (
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func Example_shippingIsRetriedAndADeclinedCardReleasesTheGoods() {
	main()
	// Output:
	// order-1 completed
	//   reserve 1 completed on try 1: {"cents":900}
	//   reserve 2 completed on try 1: {"cents":320000}
	//   approval  completed on try 1: {"approved":true}
	//   charge    completed on try 1: "paid 320900 cents"
	//   ship      completed on try 2: {"number":2}
	// order-2 compensated
	//   why: refused in step charge at payments: the card has expired
	//   reserve 1 compensated
	//   charge    refused
	// lamps in stock: 8
}

// openShop starts the services, and returns a function that counts what is in stock.
func openShop(t *testing.T, env *testenv.Env) (inStock func() int) {
	t.Helper()
	file, err := sqlite.Open(filepath.Join(t.TempDir(), "stock.db"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = file.DB().Close() })
	if _, err := file.DB().ExecContext(t.Context(), stockSchema); err != nil {
		t.Fatal(err)
	}
	services{
		testenv.Agent(env, "stock", file), testenv.Agent(env, "orders", external.New(0)),
		testenv.Agent(env, "payments", external.New(0)), testenv.Agent(env, "courier", external.New(0)),
	}.serve()
	return func() (free int) {
		if err := file.DB().QueryRowContext(t.Context(), "SELECT sum(free) FROM stock").Scan(&free); err != nil {
			t.Fatal(err)
		}
		return free
	}
}

func TestGoodsAreReleasedIfNobodyApprovesInThreeDays(t *testing.T) {
	t.Parallel()
	env := testenv.New(t)
	inStock := openShop(t, env)
	if _, err := env.Client().Start(t.Context(), Place.Transaction("order", Order{[]Goods{{"piano", 1}}, "valid"})); err != nil {
		t.Fatal(err)
	}
	env.Advance(71 * time.Hour)
	if inStock() != 11 {
		t.Fatalf("after 71 hours the stock is %d, and should lack the piano", inStock())
	}
	env.Advance(time.Hour)
	if result := env.Finished("order"); result.Outcome != protocol.Compensated || result.Reason.Step != "approval" || inStock() != 12 {
		t.Fatalf("after three days the stock is %d, and the order is %+v", inStock(), result)
	}
}

func TestOrderThatCannotBeFilledReleasesItsGoodsWhereverSomethingCrashes(t *testing.T) {
	t.Parallel()
	testenv.EachCrash(t, func(t *testing.T, env *testenv.Env) {
		inStock := openShop(t, env)
		_, err := Place.Run(t.Context(), env.Client(), "order", Order{[]Goods{{"lamp", 3}, {"piano", 3}}, "valid"})
		if !errors.Is(err, protocol.ErrCompensated) || inStock() != 12 {
			t.Fatalf("the stock is %d after: %v", inStock(), err)
		}
	})
}
