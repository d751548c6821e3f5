"""Frame sequences: shot detection, deflickering, and maps that follow a clip frame by frame."""
