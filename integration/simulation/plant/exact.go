package main

// A run has no source of chance of its own, but the Go runtime has several. These
// edits, under Go's src directory, remove them from one build of the simulation.
var exactRuntime = []edit{
	// The keys of hash tables.
	{"runtime/rand.go", "globalRand.state.Init(*seed)", "globalRand.state.Init([32]byte{1})"},

	// In a bubble, random numbers come from one sequence, whichever thread asks.
	// They decide the order of maps, and all of math/rand.
	{"runtime/rand.go", "func rand() uint64 {", `func rand() uint64 {
	if getg().bubble != nil {
		return bubbleRand()
	}`},
	{"runtime/rand.go", "var readRandomFailed bool", `var readRandomFailed bool

var bubbleState uint64

//go:nosplit
func bubbleRand() uint64 {
	bubbleState += 0x9e3779b97f4a7c15
	x := (bubbleState ^ bubbleState>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}`},
	// So do the choice among ready cases of a select, and the order of timers that are due together.
	{"runtime/select.go", "cheaprandn(uint32(norder + 1))", "uint32(rand() % uint64(norder+1))"},
	{"runtime/time.go", "t.rand = cheaprand()", "t.rand = uint32(bubbleRand())"},

	// A goroutine runs until it blocks, however long that takes in real time, and
	// keeps its processor through a system call.
	{"runtime/proc.go", "if retake(now) != 0 {", "if false {"},
	// The scheduler's count of turns depends on what ran before the bubble.
	{"runtime/proc.go", "pp.schedtick%61 == 0 &&", "false &&"},

	// A context cancels its children in the order of their addresses' hashes, and
	// addresses differ with how the process happened to start. Here the oldest is first.
	{"context/context.go", "children map[canceler]struct{}", "children map[canceler]uint64"},
	{"context/context.go", "make(map[canceler]struct{})", "make(map[canceler]uint64)"},
	{"context/context.go", "p.children[child] = struct{}{}", "p.children[child] = births.Add(1)"},
	{"context/context.go", "for child := range c.children {", "for _, child := range byAge(c.children) {"},
	{"context/context.go", "var cancelCtxKey int", `var cancelCtxKey int

var births atomic.Uint64

func byAge(born map[canceler]uint64) (all []canceler) {
	for child := range born {
		all = append(all, child)
		for i := len(all) - 1; i > 0 && born[all[i-1]] > born[child]; i-- {
			all[i-1], all[i] = all[i], all[i-1]
		}
	}
	return all
}`},
}

// The collector would start, and stop goroutines, at moments of its own choice.
var exactEnvironment = []string{"GOMAXPROCS=1", "GOGC=off", "GOMEMLIMIT=off"}
