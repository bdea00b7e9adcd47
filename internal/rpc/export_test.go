package rpc

// The tests are outside the package, because rpctest imports it.
const (
	MaxBody   = maxBody
	MaxBytes  = maxBytes
	BatchSize = batchSize
)

var Greeting = appendHeader(nil, header{kind: kindReady})

func EmptyCall(id uint64) []byte { return appendHeader(nil, header{kind: kindCall, id: id}) }
