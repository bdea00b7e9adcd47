// Package yjstest spells out small Yjs updates and messages for tests. It uses
// nothing of the code under test, and no peer links it.
package yjstest

import (
	"encoding/binary"
	"slices"
)

func numbers(list ...uint64) (data []byte) {
	for _, n := range list {
		data = binary.AppendUvarint(data, n)
	}
	return data
}

func sized(data []byte) []byte { return append(numbers(uint64(len(data))), data...) }

// Typed returns the update with which a client, which has typed clock characters
// into the text "t", types more after them.
func Typed(client, clock uint64, text string) []byte {
	place := []byte{0x04, 1, 1, 't'}
	if clock > 0 {
		place = append([]byte{0x84}, numbers(client, clock-1)...)
	}
	return slices.Concat(numbers(1, 1, client, clock), place, sized([]byte(text)), []byte{0})
}

// Deleting adds a deletion to an update that has none.
func Deleting(update []byte, client, clock, length uint64) []byte {
	return slices.Concat(update[:len(update)-1], numbers(1, client, 1, clock, length))
}

// Empty returns the update that changes nothing.
func Empty() []byte { return []byte{0, 0} }

// Ask returns sync step 1 for a state vector, given as client, clock, client, …
func Ask(vector ...uint64) []byte {
	return append([]byte{0, 0}, sized(append(numbers(uint64(len(vector)/2)), numbers(vector...)...))...)
}

// Answer returns sync step 2.
func Answer(update []byte) []byte { return append([]byte{0, 1}, sized(update)...) }

// Update returns the message that carries an update.
func Update(update []byte) []byte { return append([]byte{0, 2}, sized(update)...) }

// Awareness returns the message with one client's state, which is JSON.
func Awareness(client, clock uint64, state string) []byte {
	return append([]byte{1}, sized(append(numbers(1, client, clock), sized([]byte(state))...))...)
}
