package report

import (
	"encoding/xml"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/ctrm-project/ctrm/compare/internal/results"
	_ "github.com/ctrm-project/ctrm/internal/tools/seeded"
)

func example() results.Report {
	e := results.Experiment{
		Suite: "ctrm", Name: "cost", Title: "Cost", Method: "First.\n\nSecond.", Notes: []string{"Busy."}, XLabel: "Peers",
		Metrics: []results.Metric{{Name: "messages", Label: "Messages"}, {Name: "bytes", Detail: true}},
	}
	e.Add("ctrm", results.Live, 16, "messages", 9, 12)
	e.Add("ctrm", results.Live, 32, "messages", 11)
	e.Add("a,<b>", results.Simulated, 16, "messages", 1234567.25)
	e.Add("ctrm", results.Live, 16, "bytes", 0.125)
	return results.Report{Command: "ctrm compare", Experiments: []results.Experiment{e}}
}

func written(t *testing.T, r results.Report, name string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "new")
	if err := Write(dir, r); err != nil {
		t.Fatal(err)
	}
	content, err := os.ReadFile(filepath.Join(dir, name))
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func TestCSVHasOneExactMeasurementPerRow(t *testing.T) {
	const want = `suite,experiment,protocol,mode,x,metric,value
ctrm,cost,ctrm,live,16,messages,10.5
ctrm,cost,ctrm,live,32,messages,11
ctrm,cost,"a,<b>",simulated,16,messages,1234567.25
ctrm,cost,ctrm,live,16,bytes,0.125
`
	if got := written(t, example(), CSVFile); got != want {
		t.Fatalf("got\n%s", got)
	}
}

func TestSummaryLabelsModesAndLeavesDetailOut(t *testing.T) {
	const want = `ctrm/cost: Cost
            Peers              16       32
  messages  ctrm (live)        10.5     11
            a,<b> (simulated)  1234567  -
  Note: Busy.
`
	var got strings.Builder
	if err := Summary(&got, example()); err != nil || got.String() != want {
		t.Fatalf("got %v\n%s", err, &got)
	}
}

func TestPageIsSelfContainedEscapedAndRepeatable(t *testing.T) {
	got := written(t, example(), HTMLFile)
	for _, want := range []string{"<p>Second.</p>", "Busy.", "a,&lt;b&gt; (simulated)</text>", "10.5 (9–12)", ":currentColor"} {
		if !strings.Contains(got, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
	if found := regexp.MustCompile(`<b>|src=|href="[^#]|url\(|@import|<\?xml|` + inkInSVG).FindString(got); found != "" {
		t.Errorf("the page has %q", found)
	}
	if plots := strings.Count(got, "<svg"); plots != 2 {
		t.Errorf("%d plots for 2 metrics", plots)
	}
	if got != written(t, example(), HTMLFile) {
		t.Error("the same results gave another page")
	}
}

func TestWritePlotNamesWhatIsWrong(t *testing.T) {
	e, dir := example().Experiments[0], t.TempDir()
	if err := WritePlot(filepath.Join(dir, "a.svg"), e, "messages"); err != nil {
		t.Fatal(err)
	}
	if svg, _ := os.ReadFile(filepath.Join(dir, "a.svg")); !strings.Contains(string(svg), "ctrm (live)") {
		t.Errorf("the plot has no legend: %s", svg)
	}
	if err := WritePlot(filepath.Join(dir, "b.svg"), e, "ms"); err == nil || !strings.Contains(err.Error(), "messages") {
		t.Errorf("an unknown metric gave %v", err)
	}
	if err := WritePlot(filepath.Join(dir, "c.png"), e, "messages"); err == nil || !strings.Contains(err.Error(), ".svg") {
		t.Errorf("an unknown format gave %v", err)
	}
}

func TestAnyValuesGiveAWellFormedPlot(t *testing.T) {
	values := rapid.SampledFrom([]float64{0, 1, 1 - 1e-15, 0.99, -3, 1e-7, 64, 1e12, math.Inf(1), math.NaN()})
	rapid.Check(t, func(t *rapid.T) {
		e := results.Experiment{
			LogX: rapid.Bool().Draw(t, "log x"), Discrete: rapid.Bool().Draw(t, "discrete"),
			Metrics: []results.Metric{{Name: "m", Log: rapid.Bool().Draw(t, "log")}},
		}
		for range rapid.IntRange(1, 14).Draw(t, "rows") {
			e.Add(rapid.StringMatching(`ctrm|[a-k]`).Draw(t, "protocol"), results.Live,
				float64(rapid.IntRange(0, 30).Draw(t, "x")), "m", rapid.SliceOfN(values, 1, 2).Draw(t, "runs")...)
		}
		for _, c := range chartsOf(e) {
			svg, err := c.svg(true)
			if strings.Contains(svg, "NaN") || strings.Contains(svg, "Inf") {
				t.Fatalf("a coordinate is no number: %s", svg)
			}
			for decoder := xml.NewDecoder(strings.NewReader(svg)); err == nil; {
				_, err = decoder.Token()
			}
			if !errors.Is(err, io.EOF) {
				t.Fatal(err)
			}
		}
	})
}

func TestAnImperfectRateNeverPrintsAsOne(t *testing.T) {
	for v, want := range map[float64]string{0: "0", 1: "1", 0.99996: "0.99996", 0.98765: "0.988", 20.96: "21", 100: "100", -1.5: "-1.5"} {
		if got := short(v); got != want {
			t.Errorf("%v prints as %s, want %s", v, got, want)
		}
	}
}
