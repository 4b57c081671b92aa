"""What a review of a fit asks to see: pulls, impacts, yields, and each detector left out."""
