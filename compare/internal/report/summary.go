package report

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/ctrm-project/ctrm/compare/internal/results"
)

// summaryColumns is how many values of x fit a terminal.
const summaryColumns = 8

// Summary prints a table of means for each experiment, without its Detail
// metrics. A long series is shown at a few of its values of x.
func Summary(w io.Writer, r results.Report) error {
	var out strings.Builder
	for _, e := range r.Experiments {
		charts := slices.DeleteFunc(chartsOf(e), func(c chart) bool { return c.metric.Detail })
		if len(charts) == 0 && len(e.Notes) == 0 {
			continue
		}
		if out.Len() > 0 {
			out.WriteByte('\n')
		}
		fmt.Fprintln(&out, strings.TrimSuffix(e.Suite+"/"+e.Name+": "+e.Title, ": "))
		if err := summarise(&out, e.XLabel, charts); err != nil {
			return err
		}
		for _, note := range e.Notes {
			fmt.Fprintln(&out, "  Note:", note)
		}
	}
	_, err := io.WriteString(w, out.String())
	return err
}

func summarise(w io.Writer, xLabel string, charts []chart) error {
	var xs []float64
	for _, c := range charts {
		xs = append(xs, c.xs...)
	}
	slices.Sort(xs)
	xs = thin(slices.Compact(xs), summaryColumns)

	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if len(xs) > 1 || len(xs) == 1 && xLabel != "" {
		fmt.Fprintf(table, "  \t%s", xLabel)
		for _, x := range xs {
			fmt.Fprintf(table, "\t%s", short(x))
		}
		fmt.Fprintln(table)
	}
	for _, c := range charts {
		name := c.metric.Name
		for _, s := range c.series {
			fmt.Fprintf(table, "  %s\t%s", name, s.label())
			name = ""
			for _, x := range xs {
				cell := "-"
				if p, ok := s.at(x); ok {
					cell = short(p.mean)
				}
				fmt.Fprintf(table, "\t%s", cell)
			}
			fmt.Fprintln(table)
		}
	}
	return table.Flush()
}
