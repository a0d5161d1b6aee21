package admin

import (
	"embed"
	"errors"
	"fmt"
	"net/http"

	"go.yaml.in/yaml/v3"
)

// description has a file for each area of the API.
//
//go:embed openapi
var description embed.FS

func openAPI(*http.Request) (any, error) {
	files, err := description.ReadDir("openapi")
	if err != nil {
		return nil, err
	}
	var document map[string]any
	for _, file := range files {
		var part map[string]any
		data, err := description.ReadFile("openapi/" + file.Name())
		if err = errors.Join(err, yaml.Unmarshal(data, &part)); err != nil {
			return nil, fmt.Errorf("%s: %w", file.Name(), err)
		}
		document = merge(document, part)
	}
	return document, nil
}
