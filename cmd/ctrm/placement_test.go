package main

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

func TestWrongPlacementSettingsAreWrongUsage(t *testing.T) {
	u := offline(t)
	t.Chdir(t.TempDir())
	for line, want := range map[string]string{
		"init --data d --placement best":                                         "give closest, awake, majority or utility",
		"init --data d --target-availability 99.9":                               "above 0.5 and below 1",
		"init --data d --target-availability NaN":                                "above 0.5 and below 1",
		"init --data d --max-replicas 7":                                         "give a target availability too",
		"init --data d --target-availability 0.99 --replicas 4":                  "choose 3 or 5",
		"init --data d --target-availability 0.99 --replicas 5 --max-replicas 3": "choose from 5",
		"serve --data d --capacity lots":                                         "such as 500MB",
		"serve --data d --max-groups 0":                                          "1 or more",
		"serve --data d --zone=":                                                 "--forget zone",
		"serve --data d --zone=\xff":                                             "cannot be a zone",
	} {
		u.exits(exitUsage, want, strings.Fields(line)...)
	}
}

func TestStatusAndLocateExplainThePlacement(t *testing.T) {
	u := operator(t)
	t.Chdir(t.TempDir())
	u.succeeds("init", "--data", "first", "--placement", "utility", "--target-availability", "0.999")
	first := u.start("serve", "--data", "first", "--capacity", "1GB", "--zone", "east", "--replace-after", "200ms")
	at := userOf(t, first.await(urlPattern))
	second := u.start(strings.Fields(first.await(`ctrm (serve .*)`))...)
	shows := func(pattern string, args ...string) {
		t.Helper()
		err := rig.Until(t.Context(), func() error {
			if out := at.succeeds(args...); !regexp.MustCompile(pattern).MatchString(out) {
				return fmt.Errorf("no %s in\n%s", pattern, out)
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	shows(`utility: room for 900 MB more, number \d of 2; in zone "east"`, "locate", "a")
	shows(`of 1 GB, zone east\n(?s:.*)Size +peers are online 100% of the time; a group of 3 meets the target of 0.999`, "status")
	second.stopsCleanly()
	first.stopsCleanly()
}

func TestStatusSaysWhenNoSizeMeetsTheTarget(t *testing.T) {
	for want, a := range map[string]client.Availability{
		"online 40% of the time; no size meets the target of 0.999, and a larger majority is no help": {Target: 0.999, Peers: 0.4, Size: 3, Majority: 0.352},
		"a group of 5 has a live majority with a chance of 0.9914":                                    {Target: 0.999, Peers: 0.9, Size: 5, Majority: 0.99144},
	} {
		health := summary(client.Cluster{Groups: []client.GroupHealth{{Available: true, Availability: &a}}})
		if got := outlook(&a); !strings.HasSuffix(got, want) || !strings.HasSuffix(health, "1 cannot meet the target availability") {
			t.Errorf("status says %q and %q", health, got)
		}
	}
}
