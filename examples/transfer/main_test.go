package main

func Example_moneyMovesOnceOrNotAtAll() {
	main()
	// Output:
	// pay-1: 30 to bob committed
	//   alice has 70, and 0 on hold
	//   bob has 130, and 0 on hold
	// pay-1: 30 to bob committed
	//   alice has 70, and 0 on hold
	//   bob has 130, and 0 on hold
	// pay-2: 500 to bob rolled back, refused at bank-a: alice does not have 500
	//   alice has 70, and 0 on hold
	//   bob has 130, and 0 on hold
	// pay-3: 10 to carol rolled back, refused at bank-b: carol has no account
	//   alice has 70, and 0 on hold
	//   bob has 130, and 0 on hold
}
