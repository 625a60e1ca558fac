package main

func Example_shippingIsRetriedAndADeclinedCardReleasesTheGoods() {
	main()
	// Output:
	// order-1 completed
	//   reserve  completed on try 1: {"cents":900}
	//   charge   completed on try 1: "paid 900 cents"
	//   ship     completed on try 2: "parcel 7"
	//   lamps in stock: 8
	// order-2 compensated
	//   why: refused in step charge at payments: the card has expired
	//   reserve  compensated
	//   charge   refused
	//   ship     skipped
	//   lamps in stock: 8
}
