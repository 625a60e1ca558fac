package subjects_test

import (
	"fmt"

	"github.com/syncpoint-go/syncpoint/subjects"
)

func Example() {
	shard := subjects.Shard("pay-17", 4)
	fmt.Println(subjects.Default.Request(shard), subjects.Default.ToAgent("bank-a", ""), subjects.Default.FromAgent("bank-a", shard))
	fmt.Println(subjects.CheckName("agent", "bank.a"))
	// Output:
	// syncpoint.request.0 syncpoint.agent.bank-a.in syncpoint.agent.bank-a.out.0
	// the agent name "bank.a" has '.': use letters and digits, and after the first, '-' and '_'
}
