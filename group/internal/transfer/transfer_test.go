package transfer

import (
	"fmt"
	"reflect"
	"testing"

	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

func TestAnOfferIsARecordToPeersThatKnowNoMore(t *testing.T) {
	sent := apply.Record{Era: 3, Members: member.List{{ID: "a/1", Voter: true}}}
	var rec apply.Record
	var back Offer
	err := wire.Unmarshal(wire.Marshal(&Offer{Record: sent, Bytes: 7}), &rec)
	if err == nil {
		err = wire.Unmarshal(wire.Marshal(&rec), &back)
	}
	if err != nil || !reflect.DeepEqual(&back, &Offer{Record: sent}) {
		t.Errorf("it came back as %+v, %v", &back, err)
	}
}

func TestTheSweepFindsWhatNoReplicaCovers(t *testing.T) {
	held := []apply.Record{
		{Documents: state.Documents{Prefix: keyspace.PrefixOf(0b001<<61, 3)}},
		{Documents: state.Documents{Prefix: keyspace.PrefixOf(0b11<<62, 2)}},
	}
	if got := fmt.Sprint(uncovered(keyspace.Prefix{}, held)); got != "[000 01 10]" {
		t.Fatalf("got %s", got)
	}
}
