package group

import (
	"math"

	"github.com/ctrm-project/ctrm/internal/api"
)

// diskReserve is the space that updates may not use. The store cannot survive a
// write that fails, and needs room to flush, compact, and record deletes.
const diskReserve = 192 << 20

func (h *Host) measureDisk() {
	free, err := h.store.FreeBytes()
	if err != nil {
		free = math.MaxUint64 // a file system that cannot tell
	}
	h.freeBytes.Store(free)
}

// admit refuses a write that adds data to a disk that is nearly full. The data
// is written twice, to the log and to the documents, each through Pebble's own.
func (h *Host) admit(req *api.Request) error {
	size, free := uint64(req.Size()), h.freeBytes.Load()
	if size > 0 && free < diskReserve+4*size {
		return api.Errorf(api.DiskFull, "peer %s has only %d MiB free on its disk; free some space, or delete or trim documents", h.self.peer(), free>>20)
	}
	return nil
}
