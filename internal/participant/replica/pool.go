package replica

import "sync"

// pool runs tasks on reusable goroutines, which saves each task from growing a new stack. BenchmarkSpeedTricks
// measures it against a goroutine for each task.
//
// No task waits behind another: while any task is queued, a free goroutine is being woken or started. A goroutine
// that ends a task takes the next one itself, so a frame of quick tasks wakes only a few goroutines.
type pool struct {
	running sync.WaitGroup

	mu    sync.Mutex
	queue []func()
	idle  []chan struct{}
	// waking says that a goroutine is on its way to the queue.
	waking, closed bool
}

const maxIdle = 512

func (p *pool) start(task func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.queue = append(p.queue, task)
	p.wake()
}

func (p *pool) wake() {
	switch last := len(p.idle) - 1; {
	case p.waking || len(p.queue) == 0:
		return
	case last >= 0:
		p.idle[last] <- struct{}{}
		p.idle = p.idle[:last]
	default:
		p.running.Go(p.serve)
	}
	p.waking = true
}

func (p *pool) serve() {
	woken := make(chan struct{}, 1)
	for awake := true; awake; _, awake = <-woken {
		p.mu.Lock()
		for p.waking = false; len(p.queue) > 0; p.mu.Lock() {
			task := p.queue[0]
			p.queue[0], p.queue = nil, p.queue[1:]
			p.wake()
			p.mu.Unlock()
			task()
		}
		if p.closed || len(p.idle) >= maxIdle {
			close(woken)
		} else {
			p.idle = append(p.idle, woken)
		}
		p.mu.Unlock()
	}
}

// close waits for the tasks that have been started.
func (p *pool) close() {
	p.mu.Lock()
	for _, woken := range p.idle {
		close(woken)
	}
	p.idle, p.closed = nil, true
	p.mu.Unlock()
	p.running.Wait()
}
