// Package browser drives the page of "quire ui" in headless Chromium, on the real program. It is a
// module of its own, which keeps chromedp out of the product's go.mod.
//
//	go test . -screenshots DIR
//
// also saves each screen in light, in dark and at a phone's width.
package browser
