package admin

import (
	"embed"
	"net/http"
	"strings"
)

// contentPolicy lets the page load its own script and style and nothing else.
// With trusted types required, no string can become markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

//go:embed page
var page embed.FS

// pageRoutes has one for each file of the page. They tell nothing of the cluster.
func pageRoutes() (routes []route) {
	files, _ := page.ReadDir("page") // it is embedded
	for _, file := range files {
		path := strings.Replace(file.Name(), "index.html", "{$}", 1)
		routes = append(routes, route{"GET /" + path, anyone, pageFile(file.Name())})
	}
	return routes
}

func pageFile(name string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.ServeFileFS(w, r, page, "page/"+name)
	})
}
