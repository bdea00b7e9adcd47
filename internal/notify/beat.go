package notify

import (
	"context"
	"time"
)

// Beat is the period of alive messages and of all housekeeping.
const Beat = 200 * time.Millisecond

// UntilBeat returns the time to the next beat. All loops share the beats, so an
// idle process wakes once for all of them.
func UntilBeat() time.Duration { return Beat - time.Duration(time.Now().UnixNano())%Beat }

// SleepBeats waits for the n-th beat from now, and reports whether ctx is still alive.
func SleepBeats(ctx context.Context, n int) bool {
	return Sleep(ctx, time.Duration(n-1)*Beat+UntilBeat(), nil)
}
