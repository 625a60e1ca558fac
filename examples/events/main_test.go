package main

func Example_onlyCommittedOrdersArePublishedAndBilled() {
	main()
	// Output:
	// order-1 of alice committed
	// order-2 of nobody rolled_back
	// order-3 of bob committed
	// messages in the stream: 2
	// invoices: order-1 for 900, order-3 for 300
}
