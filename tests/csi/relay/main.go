// Command relay offers a guest's Unix socket to a test, which cannot dial into the guest: relay SOCKET ADDRESS.
package main

import (
	"io"
	"log"
	"net"
	"os"
	"time"
)

func main() {
	for ; ; time.Sleep(100 * time.Millisecond) {
		driver, err := net.Dial("unix", os.Args[1])
		if err != nil {
			continue
		}
		test, err := net.Dial("tcp", os.Args[2])
		if err != nil {
			log.Fatal(err)
		}
		go func() {
			_, _ = io.Copy(driver, test)
			driver.Close()
		}()
		_, _ = io.Copy(test, driver)
		test.Close()
	}
}
