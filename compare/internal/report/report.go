// Package report shows results: as CSV, as a table for the terminal, as a
// self-contained web page and as single plots. The same results give the same
// bytes. It does not know how a figure was got.
package report

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"

	"github.com/ctrm-project/ctrm/compare/internal/results"
)

// The files that Write creates.
const (
	CSVFile  = "results.csv"
	HTMLFile = "report.html"
)

// Write creates dir if need be, and writes CSVFile and HTMLFile there.
func Write(dir string, r results.Report) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return fmt.Errorf("create the results directory: %w", err)
	}
	// The figures go first: they took long to get, and a plot that fails must not lose them.
	if err := writeFile(filepath.Join(dir, CSVFile), func(w io.Writer) error { return writeCSV(w, r) }); err != nil {
		return err
	}
	return writeFile(filepath.Join(dir, HTMLFile), func(w io.Writer) error { return writeHTML(w, r) })
}

// writeFile touches the file only once its content is complete.
func writeFile(path string, render func(io.Writer) error) error {
	var content bytes.Buffer
	if err := render(&content); err != nil {
		return fmt.Errorf("render %s: %w", path, err)
	}
	return os.WriteFile(path, content.Bytes(), 0o644)
}

func writeCSV(w io.Writer, r results.Report) error {
	records := [][]string{{"suite", "experiment", "protocol", "mode", "x", "metric", "value"}}
	for _, e := range r.Experiments {
		for _, row := range e.Rows {
			records = append(records, []string{
				row.Suite, row.Experiment, row.Protocol, string(row.Mode), exact(row.X), row.Metric, exact(row.Value),
			})
		}
	}
	return csv.NewWriter(w).WriteAll(records)
}

func exact(v float64) string { return strconv.FormatFloat(v, 'f', -1, 64) }
